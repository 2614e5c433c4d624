"""Random apps in each framework, from a seed. Each view answers with its own name.

Paths come from a few words, so that routes, parameters, mounts, rules and excludes often meet.
"""

import contextlib
import itertools
import random
import re

import django.http
import django.utils.translation
import fastapi
import flask
import flask.views
from django.conf.urls.i18n import i18n_patterns
from django.urls import Resolver404, include, path, re_path, resolve
from django.views import View
from rest_framework import permissions as drf
from rest_framework.authentication import BasicAuthentication
from rest_framework.decorators import api_view
from rest_framework.urlpatterns import format_suffix_patterns
from rest_framework.views import APIView
from starlette.applications import Starlette
from starlette.endpoints import HTTPEndpoint
from starlette.middleware import Middleware
from starlette.responses import PlainTextResponse
from starlette.routing import Mount, Route, Router
from werkzeug.middleware.dispatcher import DispatcherMiddleware

import machine_auth.django
import machine_auth.fastapi
import machine_auth.flask
import machine_auth.starlette
from machine_auth import Rule, asgi, wsgi
from machine_auth.django.drf import IsPerson, MachineAuthentication, has_permissions
from machine_auth.testing import assert_protected
from tests.support.apps import DJANGO_MIDDLEWARE
from tests.support.calling import call_asgi, call_wsgi
from tests.support.route_tables import django_site, table_of

WORDS = ["a", "b", "7"]
VALUES = {"TEXT": WORDS, "NUMBER": ["7", "8"], "REST": ["a", "b/a", "7/b/"]}
# No rule or exclude names these, so they stand for most of a parameter's values.
PLAIN_VALUES = {"TEXT": ["x"], "NUMBER": ["9"], "REST": ["x/y"]}
STARLETTE = {"TEXT": "{%s}", "NUMBER": "{%s:int}", "REST": "{%s:path}"}
ANGLES = {"TEXT": "<%s>", "NUMBER": "<int:%s>", "REST": "<path:%s>"}
REGEX = {"TEXT": "(?P<%s>[^/.]+)", "NUMBER": r"(?P<%s>\d+)", "REST": "(?P<%s>.+)"}


def named(thing, name):
    thing.__name__ = thing.__qualname__ = name
    return thing


class RandomApp:
    """`paths` holds some that lead to its routes. Each rule asks for a permission of its own.

    is_distinct: each path ends in a word of its own, so that no route takes another's requests.
    is_broken: some views only look decorated, as after a careless `functools.wraps`.
    """

    had_format_suffix = False  # whether the latest request matched a route with DRF's suffix

    def __init__(self, seed, verifier, *, is_distinct=False, is_broken=False):
        self.is_distinct, self.is_broken = is_distinct, is_broken
        self.ran = []
        self.random, self.verifier = random.Random(seed), verifier
        self.numbers = itertools.count()
        self.paths, self.rules = set(), {}
        self.stack = contextlib.ExitStack()

    def chance(self, probability):
        return self.random.random() < probability

    def name(self):
        return f"v{next(self.numbers)}"

    def entry(self):
        words = self.random.choices(WORDS, k=self.random.choice([1, 1, 2]))
        return "/" + "/".join(words) + self.random.choice(["", "/", "/*", "/*"])

    def options(self):
        rules = []
        for _ in range(self.random.randrange(3)):
            entry, permission = self.entry(), f"rule{len(self.rules)}"
            methods = self.random.choice([None, None, "GET", "POST"])
            rules.append(Rule(entry, methods=methods, permissions=[permission] * self.chance(0.7)))
            self.rules[permission] = entry
        exclude = [self.entry() for _ in range(self.random.randrange(4))]
        return {"required": self.chance(0.55), "exclude": exclude, "rules": rules}

    def segments(self):
        found = self.random.choices([*WORDS, *WORDS, "TEXT", "NUMBER"], k=self.random.randint(1, 2))
        return found + self.random.choice([[], [], [], [""], ["REST"]])

    def written(self, segments, syntax):
        return "/".join(
            syntax[each] % f"p{next(self.numbers)}" if each in syntax else each for each in segments
        )

    def route(self, prefix, syntax):
        """Return a new route's path, with no slash in front, and note paths that lead to it."""
        segments, choices = self.segments(), VALUES
        if self.is_distinct:
            segments, choices = [*filter(None, segments), f"{self.name()}x"], PLAIN_VALUES
        for _ in range(4):
            values = [self.random.choice(choices.get(each, [each])) for each in prefix + segments]
            self.paths.add("/" + "/".join(values))
        return self.written(segments, syntax)

    def methods(self):
        return self.random.choice([["GET"], ["POST"], ["GET", "POST"]])

    def decorated(self, view, module, probability=0.25):
        if not self.chance(probability):
            return view
        decorators = [
            module.requires_permissions("view"),
            module.requires_any_permission("view", "other"),
            module.requires_machine("mch_permitted"),
            module.requires_claims({"tier": 1}),
            module.requires_machine(),
        ]
        decorator = self.random.choice(decorators)
        if not self.is_broken or isinstance(view, type) or self.chance(0.3):
            return decorator(view)
        marks = vars(decorator(lambda: None))
        vars(view).update({name: marks[name] for name in marks if not name.startswith("__")})
        return view

    def run(self, name):
        self.ran.append(name)
        return name

    def class_view(self, base, module, respond):
        name = self.name()
        handlers = {
            method.lower(): self.decorated(lambda *_, **__: respond(self.run(name)), module)
            for method in self.methods()
        }
        return self.decorated(type(base)(name, (base,), handlers), module, 0.1)

    def function_view(self, module, respond):
        name = self.name()
        return self.decorated(named(lambda *_, **__: respond(self.run(name)), name), module)

    def request(self, method, url, headers):
        """Return the name of the view that ran, or None."""
        answer = self.call(self.app, method, url, list(headers.items()), "")
        return answer.body.decode().strip('"') if answer.status == 200 else None

    def table(self):
        return table_of(self.app)

    def row_of(self, rows, view, method):
        """Return the one row for the view that the latest request has run."""
        (row,) = (
            row
            for row in rows
            if row["view"].endswith(f".{view}")
            and row["method"] in (method, "*")
            and ("format" in row["path"]) == self.had_format_suffix
        )
        return row


class OnStarlette(RandomApp):
    call = staticmethod(call_asgi)

    def build(self):
        self.app = Starlette(routes=self.routes([]), middleware=self.middleware(0.8))
        if not self.app.user_middleware or self.chance(0.2):
            self.app = asgi.MachineAuthMiddleware(self.app, self.verifier, **self.options())

    def middleware(self, probability):
        if not self.chance(probability):
            return []
        return [Middleware(asgi.MachineAuthMiddleware, verifier=self.verifier, **self.options())]

    def routes(self, prefix):
        module, routes = machine_auth.starlette, []
        for _ in range(3):
            url, own = "/" + self.route(prefix, STARLETTE), self.middleware(0.1)
            if self.chance(0.3):
                view = self.class_view(HTTPEndpoint, module, PlainTextResponse)
                routes.append(Route(url, view, middleware=own))
            else:
                view = self.function_view(module, PlainTextResponse)
                routes.append(Route(url, view, methods=self.methods(), middleware=own))
        if len(prefix) < 2 and self.chance(0.7):
            segment = self.random.choice([*WORDS, "NUMBER"])
            inner = self.mounted([*prefix, segment])
            url = "/" + self.written([segment], STARLETTE)
            routes.append(Mount(url, inner, middleware=self.middleware(0.2)))
        return routes

    def mounted(self, prefix):
        if self.chance(0.25):
            self.route(prefix, STARLETTE)
            name = self.name()
            return type(name, (PlainTextResponse,), {})(name)
        kind = self.random.choice([Starlette, Router])
        return kind(routes=self.routes(prefix), middleware=self.middleware(0.3))


class OnFastAPI(RandomApp):
    call = staticmethod(call_asgi)

    def build(self):
        self.app = self.api([], has_middleware=True)

    def api(self, prefix, has_middleware):
        app = fastapi.FastAPI(openapi_url=None, dependencies=self.dependencies(0.05))
        if has_middleware:
            app.add_middleware(asgi.MachineAuthMiddleware, verifier=self.verifier, **self.options())
        self.fill(app, prefix)
        if not prefix and self.chance(0.5):
            word = self.random.choice(WORDS)
            app.mount(f"/{word}", self.api([word], self.chance(0.5)))
        return app

    def dependencies(self, probability=0.15):
        if not self.chance(probability):
            return []
        identity = fastapi.Security(machine_auth.fastapi.machine_identity)
        dependency = self.random.choice([identity.dependency, lambda machine=identity: machine])
        return [fastapi.Security(dependency, scopes=["view"] * self.chance(0.6))]

    def fill(self, router, prefix):
        for _ in range(3):
            router.add_api_route(
                "/" + self.route(prefix, STARLETTE),
                self.endpoint(self.name()),
                methods=self.methods(),
                dependencies=self.dependencies(),
            )
        if len(prefix) < 2 and self.chance(0.6):
            word, inner = (
                self.random.choice(WORDS),
                fastapi.APIRouter(dependencies=self.dependencies()),
            )
            self.fill(inner, [*prefix, word])
            router.include_router(inner, prefix=f"/{word}", dependencies=self.dependencies())

    def endpoint(self, name):
        async def view():
            return self.run(name)

        return self.decorated(named(view, name), machine_auth.fastapi)


class OnFlask(RandomApp):
    call = staticmethod(call_wsgi)

    def build(self):
        self.app = self.site([], has_extension=True)
        if self.chance(0.5):
            word = "mounted" if self.is_distinct else self.random.choice(WORDS)
            mounts = {f"/{word}": self.site([word], self.chance(0.5))}
            dispatcher = DispatcherMiddleware(self.app.wsgi_app, mounts)
            self.app.wsgi_app = wsgi.MachineAuthMiddleware(
                dispatcher, self.verifier, **self.options()
            )
        self.paths |= {each.rstrip("/") + end for each in self.paths for end in ("", "/")}

    def site(self, prefix, has_extension):
        app = flask.Flask(__name__, static_folder=None)
        if has_extension:
            machine_auth.flask.MachineAuth(app, self.verifier, **self.options())
        self.fill(app, prefix)
        return app

    def fill(self, scaffold, prefix):
        module = machine_auth.flask
        for _ in range(3):
            url, strict = "/" + self.route(prefix, ANGLES), self.chance(0.8)
            if self.chance(0.3):
                view = self.class_view(flask.views.MethodView, module, str).as_view(self.name())
                scaffold.add_url_rule(url, view_func=view, strict_slashes=strict)
            else:
                view, methods = self.function_view(module, str), self.methods()
                scaffold.add_url_rule(url, view_func=view, methods=methods, strict_slashes=strict)
        if len(prefix) < 2 and self.chance(0.6):
            word, blueprint = self.random.choice(WORDS), flask.Blueprint(self.name(), __name__)
            blueprint.before_request(self.decorated(lambda: None, module))
            self.fill(blueprint, [*prefix, word])
            scaffold.register_blueprint(blueprint, url_prefix=f"/{word}")


class OnDjango(RandomApp):
    call = staticmethod(call_wsgi)
    has_middleware = True

    def build(self):
        middleware = [DJANGO_MIDDLEWARE] * self.has_middleware
        languages = {"LANGUAGE_CODE": "en-us", "LANGUAGES": [("en", "English"), ("de", "German")]}
        if self.is_distinct:  # Django 4.2.0 serves no page in a default language that is not listed
            languages["LANGUAGE_CODE"] = "en"
        patterns, options = self.patterns([]), self.options()
        self.stack.enter_context(django.utils.translation.override(None))
        if self.chance(0.3):
            middleware.insert(0, "django.middleware.locale.LocaleMiddleware")
            patterns = i18n_patterns(*patterns, prefix_default_language=False)
            self.paths |= {f"/de{each}" for each in self.paths}
        self.app = django_site(
            self.stack, patterns, self.verifier, middleware=middleware, more=languages, **options
        )

    def patterns(self, prefix):
        patterns = [each for _ in range(3) for each in self.endpoints(prefix)]
        if len(prefix) < 2 and self.chance(0.7):
            segment = self.random.choice([*WORDS, "NUMBER"])
            inner = include(self.patterns([*prefix, segment]))
            if self.chance(0.5):
                patterns.append(path(self.written([segment, ""], ANGLES), inner))
            else:
                patterns.append(re_path("^" + self.written([segment, ""], REGEX), inner))
        return patterns

    def endpoints(self, prefix):
        if self.chance(0.6):
            return [path(self.route(prefix, ANGLES), self.view())]
        start, end = self.random.choice([("^", "$"), ("^", "/?$"), ("", "$"), ("^", ""), ("", "")])
        return [re_path(start + self.route(prefix, REGEX) + end, self.view())]

    def view(self):
        if self.chance(0.5):
            return self.class_view(View, machine_auth.django, django.http.HttpResponse).as_view()
        return self.function_view(machine_auth.django, django.http.HttpResponse)


class Anyone(drf.BasePermission):
    """A class of the user's own, which the table cannot read."""


class OnDRF(OnDjango):
    def build(self):
        self.has_middleware = self.chance(0.5)
        super().build()
        self.paths |= {each.rstrip("/") + ".json" for each in self.paths}

    def decorated(self, view, module, probability=0.15):
        return super().decorated(view, module, probability if self.has_middleware else 0)

    def permission(self):
        if self.chance(0.25):
            left, right = self.permission(), self.permission()
            return left | right if self.chance(0.6) else left & right
        stock = [drf.AllowAny, drf.IsAuthenticated, drf.IsAuthenticatedOrReadOnly]
        ours = [IsPerson, has_permissions("view"), has_permissions(read="view", write="other")]
        return self.random.choice([*stock, Anyone, *ours])

    def endpoints(self, prefix):
        patterns = super().endpoints(prefix)
        return format_suffix_patterns(patterns) if self.chance(0.5) else patterns

    def request(self, method, url, headers):
        with django.utils.translation.override("de" if url.startswith("/de/") else "en-us"):
            try:
                self.had_format_suffix = "format" in resolve(url).kwargs
            except Resolver404:
                return None
        return super().request(method, url, headers)

    def view(self):
        respond = django.http.HttpResponse
        if self.chance(0.5):
            cls = self.class_view(APIView, machine_auth.django, respond)
        else:
            cls = api_view(self.methods())(self.function_view(machine_auth.django, respond)).cls
        authenticators = [MachineAuthentication, *[BasicAuthentication] * self.chance(0.3)]
        permissions = [self.permission() for _ in range(self.random.randrange(3))]
        return cls.as_view(authentication_classes=authenticators, permission_classes=permissions)


class OnNinja(OnDjango):
    def patterns(self, prefix):
        import ninja

        api = ninja.NinjaAPI(urls_namespace=f"api{id(self)}", openapi_url=None)
        router, word = ninja.Router(), self.random.choice(WORDS)
        for target, below in [(api.default_router, []), (router, [word])]:
            for _ in range(4):
                target.add_api_operation(
                    self.route(below, ANGLES), self.methods(), self.operation()
                )
        api.add_router(f"{word}/", router)
        return [path("", api.urls)]

    def operation(self):
        name = self.name()
        return self.decorated(named(lambda request: self.run(name), name), machine_auth.django)


def check_table_against_requests(kind, seed, signer):
    """Require that the table agrees with real answers. Return the access of each route reached."""
    site = kind(seed, signer.verifier())
    with site.stack:
        site.build()
        table = site.table()
        unmatched = [
            permission
            for permission, entry in site.rules.items()
            if list(site.rules.values()).count(entry) == 1
            and f"the rule for '{entry}' matches no route" in "".join(table["problems"])
        ]
        # It lacks what the unmatched rules ask for, so it gets in only if they do match nothing.
        held = ["view", "other", *(site.rules.keys() - set(unmatched))]
        permitted = signer.bearer(sub="mch_permitted", tier=1, permissions=held)
        fully_permitted = signer.bearer(sub="mch_permitted", tier=1, permissions=held + unmatched)
        bare = signer.bearer()

        seen = []
        for url, method in itertools.product(sorted(site.paths), ["GET", "POST"]):
            view = site.request(method, url, fully_permitted)
            if view is None:
                continue
            row = site.row_of(table["routes"], view, method)
            where = f"seed {seed}: {method} {url} is served by {row}"
            admits = [site.request(method, url, each) == view for each in ({}, bare, permitted)]
            assert admits in _allowed_by(row), where
            seen.append(row["access"])
        return seen


def check_probe_against_requests(kind, seed, signer, *, is_broken):
    """Require that the probe reports just the rows that real requests get past. Count those."""
    site = kind(seed, signer.verifier(), is_distinct=True, is_broken=is_broken)
    with site.stack:
        site.build()
        findings = _findings(site.app, probe=True)
        if not is_broken:
            assert (findings, site.ran) == (_findings(site.app), []), f"seed {seed}"
            return 0
        reported = {
            found.groups()
            for finding in findings
            if (found := re.match(r"- (GET|POST|\*) (\S+) is \w+, but ", finding))
        }
        rows, wrong, callers = site.table()["routes"], set(), _callers(signer, list(site.rules))
        for url, method in itertools.product(sorted(site.paths), ["GET", "POST"]):
            for headers, closed_to_it, unmet in callers:
                view = site.request(method, url, headers)
                wrong |= {
                    (row["method"], row["path"])
                    for row in rows
                    if row["view"].endswith(f".{view}")
                    and row["method"] in (method, "*")
                    and ("format" in row["path"]) == site.had_format_suffix
                    and row["access"] in closed_to_it
                    and (not unmet or any(each.startswith(unmet) for each in row["requires"]))
                }
        assert reported == wrong, f"seed {seed}"
        return len(wrong)


def _callers(signer, rules):
    """List each caller's headers, the access that should keep it out, and for which requirement."""
    permitted = {"sub": "mch_permitted", "tier": 1, "permissions": [*rules, "view", "other"]}
    lacking = {
        "permissions view (": {"permissions": [*rules, "other"]},
        "any permission": {"permissions": rules},
        "machines": {"sub": "mch_other"},
        "claims": {"tier": 2},
    }
    return [
        ({}, ("machine", "restricted"), ""),
        (signer.bearer(), ("restricted",), ""),
        *(
            (signer.bearer(**permitted | changes), ("restricted",), unmet)
            for unmet, changes in lacking.items()
        ),
    ]


def _findings(app, **options):
    try:
        assert_protected(app, **options)
    except AssertionError as error:
        return str(error).splitlines()[1:]
    return []


def _allowed_by(row):
    """Return what may happen to a request with no token, a bare one, and a permitted one."""
    is_open, needs_token, is_restricted = [True] * 3, [False, True, True], [False, False, True]
    if row["access"] == "open":
        return [is_open]
    if row["access"] == "restricted":
        return [is_restricted]
    if row["access"] == "people":
        return [needs_token, is_restricted]
    if row["access"] == "machine":
        # A rule for only some of the route's requests is listed, but leaves its access as it is.
        return [needs_token, is_restricted] if row["requires"] else [needs_token]
    return [is_open, needs_token, is_restricted]
