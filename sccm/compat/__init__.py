"""What only earlier releases need. Nothing else in the project imports it by name, but `sccm.moved` leads here."""
