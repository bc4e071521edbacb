# A call to sales@… through this SLP rings these. Put your own into conf/hunt-group/groups.yaml.
sales:
  members: [bob@localhost, carol@localhost]
  inTurn: true # false rings them all at once
  ringSeconds: 15
  # overflow: voicemail@localhost
