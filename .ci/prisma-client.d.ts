export function generateClient(schema: string): Promise<void>;
