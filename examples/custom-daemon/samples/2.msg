{"job":2,"urgent":false}
