"""Who may call what, for `machine-auth access`. Nothing here decides a real request."""
