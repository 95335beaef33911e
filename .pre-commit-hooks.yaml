- id: quietwork-check
  name: quietwork check
  description: Report broken links and anchors, conflicts and bad front matter in Markdown notes.
  entry: quietwork check
  language: python
  # Deleting or renaming any file can break a link in a page that the commit does not touch.
  pass_filenames: false
  always_run: true
