"""The rules that choose a page. A new one is a module here, and an entry in `registry`."""
