"""The central queue of the policies that hold jobs, and who goes next from it."""
