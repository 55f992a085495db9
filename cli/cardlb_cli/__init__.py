"""The `cardlb` command: parsing and printing only. All modules are private."""
