# A file may also be one trigger, which takes the file's name.
stream: orders
when: body.customer == "globex" && body.file.endsWith(".csv")
emit: body.id
