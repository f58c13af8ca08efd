"""Run the command as ``python -m cvxmsbp``."""

import sys

from cvxmsbp.cli import main

if __name__ == "__main__":
    sys.exit(main())
