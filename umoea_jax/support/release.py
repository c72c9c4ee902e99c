"""The package's version. The build reads it here, and a checkout that is not installed has it too."""

VERSION = "0.4.0"
