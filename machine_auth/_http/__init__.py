"""What a request gets. Every decision is made here, so that adapters only translate.

To add an adapter:

1. Build an `Authenticator` from the options, and implement `RequestView` for the framework's
   request.
2. Call `authenticate` or `aauthenticate`, and keep the `AuthState` on the request. If it has a
   `document`, send that. If it has a `rejection`, send what `state.refuse` returns.
3. Otherwise call the app within `RequestContext(state)`. Answer an `AuthError` from the app in the
   same way, and also one that `refusal_behind_response` finds behind a 500.
4. Add `Vary` to every response, and report to `on_decision` through a `DecisionReporter`.
5. Get the decorators from `make_decorators`, by telling `protect_view` how to find the state.
6. Add a reader for the framework's routes to `_route_listing/apps.py`.
7. Add a builder to `tests/support/apps.py`. The shared suites then run against your adapter.
"""
