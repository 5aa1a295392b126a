"""What only the files and programs of earlier releases need."""
