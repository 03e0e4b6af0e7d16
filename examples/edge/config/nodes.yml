east: { url: 'http://127.0.0.1:3001', shards: [one, two] }
west: { url: 'http://127.0.0.1:3002', shards: [three] }
