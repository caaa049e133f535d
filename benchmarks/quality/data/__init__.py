"""Real data sets, from PyPI and Debian packages."""
