import sys

from _morgpu_launcher import main

sys.exit(main())
