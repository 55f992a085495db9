"""Jobs whose work goes on after their reply. They stay in the ledger until they are seen to end."""
