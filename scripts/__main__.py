"""``python -m sparsegain.scripts``."""

from sparsegain.scripts.cli import main

if __name__ == "__main__":
    main(prog_name="sparsegain")
