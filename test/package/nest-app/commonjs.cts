import entry = require('connects-to/nestjs');
import service = require('./service.mjs');

void service.serve(entry).then(console.log);
