"""One controller for each setting. None imports another: `adapt`, in `window.py`, connects them."""
