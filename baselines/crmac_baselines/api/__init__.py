"""The public functions.

Each checks what a user passes, hands anything foreign to `interop`, and calls the core, which
works on a `Policy` and a `Problem`.
"""
