"""`warmup` and `sample`: choose every setting from the chains themselves."""
