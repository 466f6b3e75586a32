"""The `morgpu` command. It stands outside the package so that Ctrl-C is quiet while SciPy loads, too."""


def main() -> int:
    try:
        from morgpu.cli import main as run
    except KeyboardInterrupt:
        return 130
    return run()
