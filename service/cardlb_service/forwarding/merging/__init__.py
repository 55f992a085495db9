"""Routes with `merge`: every pool is asked, and their JSON lists come back as one."""
