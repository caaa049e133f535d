"""What `with_guarantee` costs a good optimizer, and what it saves of a bad one."""
