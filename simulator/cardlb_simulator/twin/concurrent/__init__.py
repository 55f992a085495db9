"""The models of pools whose backends run several jobs at once, or are sent more than they run."""
