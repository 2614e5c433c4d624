"""Lists an app's routes and checks them. Nothing here admits a request.

`apps` walks an app and lists its routes, with one module for each framework. `table` joins that
list with the middleware's options. A framework is imported only in a process that has loaded it.
"""
