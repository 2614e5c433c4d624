"""The `machine-auth` command. Each subcommand's module has `configure(parser)` and `run(args)`."""
