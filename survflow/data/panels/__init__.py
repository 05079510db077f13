"""Tables with a row for each subject and reporting date, and the dated tables that are joined to them."""
