"""The entry point of `make bundle`, which runs the command line."""

from quietwork_server.cli import main

if __name__ == "__main__":
    main()
