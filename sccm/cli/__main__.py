"""`python -m sccm.cli`, which is what `torchrun -m` needs."""

from sccm.cli import main

if __name__ == "__main__":
    main()
