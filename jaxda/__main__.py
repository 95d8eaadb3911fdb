"""`jaxda`, and `python -m jaxda`."""

import gc


def main() -> None:
    # What the imports make lives to the end, so collecting among it only costs half a second.
    gc.disable()
    from jaxda.cli import main as cli

    gc.freeze()
    gc.enable()
    try:
        cli.main()
    finally:
        gc.freeze()  # nor need the exit walk it all


if __name__ == "__main__":
    main()
