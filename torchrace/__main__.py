"""`python -m torchrace`."""

from torchrace.cli import main

if __name__ == "__main__":
    main()
