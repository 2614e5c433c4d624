"""Where keys come from: import, selection, static keys and remote keys."""
