cases:
  only errors fire:
    messages:
      - body: {level: info, text: started}
      - body: {level: error, text: no database}
    events:
      - {trigger: error, data: {file: "", text: no database}}
