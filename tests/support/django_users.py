"""A person with a real session cookie, and no database."""

from django.contrib import auth
from django.contrib.auth.backends import BaseBackend
from django.contrib.auth.models import User
from django.contrib.sessions.backends.signed_cookies import SessionStore

SESSIONS = "django.contrib.sessions.middleware.SessionMiddleware"
AUTHENTICATION = "django.contrib.auth.middleware.AuthenticationMiddleware"
BACKENDS = [f"{__name__}.Backend"]
ROOT = User(pk=1, username="root", is_staff=True, is_superuser=True)


class Backend(BaseBackend):
    def get_user(self, user_id):
        return ROOT


def log_in(client):
    session = SessionStore()
    session[auth.SESSION_KEY] = "1"
    session[auth.BACKEND_SESSION_KEY] = BACKENDS[0]
    session[auth.HASH_SESSION_KEY] = ROOT.get_session_auth_hash()
    session.save()
    client.cookies["sessionid"] = session.session_key
