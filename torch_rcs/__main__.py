"""`python -m torch_rcs` is the command `torch-rcs`."""

from torch_rcs._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
