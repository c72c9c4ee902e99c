"""A job's runs onto cores, devices and hosts, with its checkpoint, signals and progress."""
