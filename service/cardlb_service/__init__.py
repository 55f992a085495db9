"""The proxy. Its interface is `cardlb serve`, the config file and the admin API; all modules are private."""
