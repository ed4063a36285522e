"""Anything a user holds, turned into validated blocks of rows."""
