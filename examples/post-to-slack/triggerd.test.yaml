cases:
  failed production deploys become texts:
    messages:
      - file: deploys.jsonl
    events:
      - trigger: deploy-failed
        data: {text: "Deploy of billing failed after 94 seconds: healthy pods &lt; 2"}
      - trigger: deploy-failed
        data: {text: "Deploy of mail failed after 600 seconds: no error given"}

  a message cannot mention the whole channel:
    messages:
      - body: {service: "<!channel>", environment: production, status: failed, seconds: 5, error: oops}
    events:
      - trigger: deploy-failed
        data: {text: "Deploy of &lt;!channel&gt; failed after 5 seconds: oops"}
