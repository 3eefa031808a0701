"""Each paper's own analyses, study files and tables. Nothing else imports from here."""
