"""How answers are made: by our own engine, or by a server."""
