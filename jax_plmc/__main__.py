"""`python -m jax_plmc`."""

from jax_plmc._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
