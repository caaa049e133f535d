"""Progressive validation on real streams, beside Vowpal Wabbit and River."""
