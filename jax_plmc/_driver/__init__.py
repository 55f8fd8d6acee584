"""`run`: the compiled loop, and the checks, devices and saves around it."""
