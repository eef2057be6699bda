{"job":1,"urgent":true}
