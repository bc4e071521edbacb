# Put your own into conf/call-director/rules.yaml.
blocked: [mallory@localhost]
announcement: 15 # what a blocked caller hears
translate:
  tel:100: bob@localhost
forwardOnBusy:
  bob@localhost: carol@localhost
