"""`python -m cardlb_cli`, for callers that know the interpreter but not its scripts folder."""

from cardlb_cli.main import main

if __name__ == "__main__":
    main()
