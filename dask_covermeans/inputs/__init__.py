"""Any input as blocks of rows. ``recognise`` lists the kinds, ``reader`` what each does."""
