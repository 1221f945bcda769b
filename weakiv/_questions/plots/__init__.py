"""The numbers behind the plots of a fit, which `_report` draws."""
