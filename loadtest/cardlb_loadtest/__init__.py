"""The test worker, load generator and local testbed. Used through `cardlb`; all modules are private."""
