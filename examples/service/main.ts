import { listen } from './listen';

void listen(process.env).then((app) => app.enableShutdownHooks());
