"""Serves `combined_apps` after a patch that comes before anything of ours is imported."""

import os
import sys


def on_gevent():
    from gevent import monkey

    monkey.patch_all()
    from tests.support.combined_apps import from_environment

    return from_environment()


def serve_on_eventlet():
    """gunicorn has no worker for it. The URL goes to standard output."""
    import eventlet.wsgi

    eventlet.monkey_patch()
    from tests.support.combined_apps import from_environment

    listener = eventlet.listen(("127.0.0.1", 0))
    os.environ["BASE_URL"] = f"http://127.0.0.1:{listener.getsockname()[1]}"
    print(os.environ["BASE_URL"], flush=True)
    eventlet.wsgi.server(listener, from_environment(), log_output=False, log=sys.stderr)


if __name__ == "__main__":
    serve_on_eventlet()
