"""HED without a selection: schemas, annotations, annotation files and the syntax of queries."""
