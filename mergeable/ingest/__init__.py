"""Any container becomes checked, typed blocks here."""
