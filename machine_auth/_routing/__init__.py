"""Which paths a framework's router may take a request for, so that exclusions and rules agree.

`startup` is where the adapters have their routes checked, by `_route_listing`.
"""
