"""What a pool tells people about its slots: in the log, and in words for the admin port."""
