"""`python -m streamfilt` is the `streamfilt` command."""

from streamfilt.cli.main import main

if __name__ == "__main__":
    main()
