"""HED building blocks: schemas, annotations, annotation files and the query syntax."""
